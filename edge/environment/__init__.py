"""One flag set as the apis and the sync both see it: its flags, its status and its usage."""

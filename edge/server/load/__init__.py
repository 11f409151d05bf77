"""What a process does when it is asked for more time, memory or files than it has."""

"""Takes contexts through compiled flags, and tells what that costs and what a change does."""

"""What each command does. The command line and the Python functions both call these, and add only their own manners."""

"""What each task and each frame costs on this host."""

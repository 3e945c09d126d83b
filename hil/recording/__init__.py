"""What a run leaves on disk: outputs, checkpoints, and their replay."""

"""What a study leaves on disk, and the versions of those formats."""

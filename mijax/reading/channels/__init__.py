"""What the channels of any format may tell: their roles, cues, breaks in time, and the unit."""

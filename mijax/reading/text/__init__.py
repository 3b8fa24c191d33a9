"""Tables as people save them: signals, cues and lists of files."""

"""The `Dataset`, and the readers that make one of files and of circuits' counts."""

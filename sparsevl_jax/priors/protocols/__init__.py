"""What a prior is, and what each solver asks of it. Every answer has a default that follows from the map."""

"""The computer that this runs on: its cores and memory, its processes and its shell."""

"""The computer at hand: its cores, memory, shell and libraries."""

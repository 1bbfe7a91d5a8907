"""What a study asks for, parsed once."""

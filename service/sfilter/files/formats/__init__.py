"""Other programs' files. Each reader imports its library only when a file needs it."""

"""What a function's author sees. The `fdk` package exports these names."""

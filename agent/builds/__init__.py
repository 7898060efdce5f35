"""From a function's folder to something that runs: its files, requirements, virtualenvs and images."""

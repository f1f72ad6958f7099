# This project uses only its own rules.

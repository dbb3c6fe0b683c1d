"""The families of protocols, a file for each."""

"""`python -m jaxpur`."""

from jaxpur._cli.main import run

run()

"""The pictures behind `jaxpur.plot`."""

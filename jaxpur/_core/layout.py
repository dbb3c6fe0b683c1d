import os
def is_accelerator(): return os.environ.get("JAXPUR_LAYOUT")=="accelerator"
def device_bytes(): return 2e10

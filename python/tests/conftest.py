import os

BACKENDS = ["cpu"] if os.environ.get("SPLITFIT_SKIP_GPU") else ["cpu", "gpu"]

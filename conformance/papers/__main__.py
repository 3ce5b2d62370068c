import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # before NumPy loads: the time limits count every thread
    os.environ.setdefault(variable, "1")

from .command import main  # noqa: E402

main()

import os

if __name__ == "__main__":
    # One thread for every solver. The libraries read these when they are first imported.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    try:
        from .command import main
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. The benchmark needs: pip install '.[benchmark]'") from None
    main()

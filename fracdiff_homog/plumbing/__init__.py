"""What every part needs and none is about: MPI, PETSc, compilers, files, checks and limits."""

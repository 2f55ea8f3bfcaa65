"""What all parts of the package share: MPI, PETSc, compilers, files, checks and limits."""

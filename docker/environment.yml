# parmfmfe's libraries from conda-forge, with MPI, PETSc and parallel HDF5. See docs/install.md.
name: parmfmfe
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11
  - pip
  - mpich
  - mpi4py
  - petsc=*=*real*
  - petsc4py
  - h5py=*=mpi_mpich*
  - numpy
  - scipy
  - numba >=0.59,<0.69
  - pyamg
  - meshio
  - tomli-w
  - matplotlib-base
  - flopy

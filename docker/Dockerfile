# From the top of the checkout:
#   docker build -f docker/Dockerfile -t parmfmfe .
#   docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD:/data" parmfmfe -n 4 case.toml
ARG BASE=debian:12.11-slim
FROM $BASE

# The pins leave Debian's own revision free, because a security update takes the one before it off the mirrors.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        'python3-venv=3.11.2-*' \
        'openmpi-bin=4.1.4-*' \
        'python3-mpi4py=3.1.4-*' \
        'python3-petsc4py-64-real3.18=3.18.5*' \
        'python3-h5py-mpi=3.7.0-*' \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 parmfmfe \
    && install -d -o parmfmfe /data

COPY docker/requirements.txt /opt/parmfmfe/
RUN python3 -m venv --system-site-packages /opt/parmfmfe/venv \
    && /opt/parmfmfe/venv/bin/pip install --no-cache-dir --no-deps -r /opt/parmfmfe/requirements.txt \
    && echo /usr/lib/petscdir/petsc64-3.18/*-real/lib/python3/dist-packages \
        > /opt/parmfmfe/venv/lib/python3.11/site-packages/petsc4py.pth

ENV PATH=/opt/parmfmfe/venv/bin:$PATH

COPY . /opt/parmfmfe/source/
RUN pip install --no-cache-dir --no-deps --no-build-isolation /opt/parmfmfe/source \
    && python -m compileall -q -f --invalidation-mode unchecked-hash /opt/parmfmfe/venv/lib/python3.11/site-packages/parmfmfe \
    && mkdir /opt/parmfmfe/kernels \
    && /opt/parmfmfe/source/docker/entrypoint doctor --compile \
    && chmod -R a+rwX /opt/parmfmfe/kernels \
    && chmod -R a+rX /opt/parmfmfe/source

USER 1000
WORKDIR /data
ENTRYPOINT ["/opt/parmfmfe/source/docker/entrypoint"]

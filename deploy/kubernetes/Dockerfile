# From the top of the clone: docker build -f deploy/kubernetes/Dockerfile -t distmem:0.1.0 .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/distmem && /opt/distmem/bin/pip install --no-cache-dir "/source[s3]"

FROM python:3.11-slim
COPY --from=build /opt/distmem /opt/distmem
COPY jobs/examples /opt/examples
# Dask owns the parallelism. Kernels are compiled at first use, for the CPU that the pod lands on.
ENV PATH=/opt/distmem/bin:$PATH \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/tmp/numba
RUN useradd --uid 1000 --create-home distmem
USER 1000
WORKDIR /home/distmem
CMD ["distmem", "--help"]

# From the top of the clone: docker build -f deploy/kubernetes/Dockerfile -t distmem:0.2.0 .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/distmem && /opt/distmem/bin/pip install --no-cache-dir "/source[s3]"

FROM python:3.11-slim
COPY --from=build /opt/distmem /opt/distmem
COPY jobs/examples /opt/examples
# Dask owns the parallelism.
ENV PATH=/opt/distmem/bin:$PATH \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/home/distmem/kernels
RUN useradd --uid 1000 --create-home distmem
USER 1000
WORKDIR /home/distmem
# These kernels serve only the model of CPU that builds the image. Any other compiles its own, as daskjob.yaml does
# before a worker starts.
RUN distmem compile
CMD ["distmem", "--help"]

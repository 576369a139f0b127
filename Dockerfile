# docker build --target cuda -t gpudeconv .        (--build-arg CUDA=13 for a CUDA 13 driver)
# docker build --target cpu -t gpudeconv:cpu .

FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY kernels kernels
COPY gpudeconv gpudeconv
RUN python -m venv /opt/gpudeconv \
    && /opt/gpudeconv/bin/pip install --no-cache-dir ".[formats,cluster]"

# The CUDA libraries come from pip with CuPy, and the driver from the host.
FROM build AS build-cuda
ARG CUDA=12
RUN /opt/gpudeconv/bin/pip install --no-cache-dir ".[cuda${CUDA}]"

FROM python:3.12-slim-bookworm AS runtime
# Nothing is written outside /cache, /tmp and the output, whoever the user is.
ENV PATH=/opt/gpudeconv/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONNOUSERSITE=1 \
    NUMBA_CACHE_DIR=/cache/numba \
    CUPY_CACHE_DIR=/cache/cupy \
    CUDA_CACHE_PATH=/cache/cuda \
    MPLCONFIGDIR=/cache/matplotlib
RUN install -d -m 1777 /cache /data
VOLUME ["/cache", "/tmp"]
WORKDIR /data
USER 1000:1000
ENTRYPOINT ["gpudeconv"]
CMD ["--help"]

FROM runtime AS cpu
COPY --from=build /opt/gpudeconv /opt/gpudeconv

FROM runtime AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=build-cuda /opt/gpudeconv /opt/gpudeconv

# From the root of the repository: docker build -f deploy/Dockerfile -t sfilter .
FROM python:3.11-slim AS build
RUN python -m venv /opt/sfilter
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY proto proto
COPY service service
COPY clients/sfilter_client clients/sfilter_client
RUN /opt/sfilter/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home sfilter \
    && install -d -o sfilter -g sfilter /data /cache
COPY --from=build /opt/sfilter /opt/sfilter
# These addresses are beyond loopback, so the server will not start without a token.
ENV PATH=/opt/sfilter/bin:$PATH \
    NUMBA_CACHE_DIR=/cache \
    SFILTER_LISTEN=0.0.0.0:50051 \
    SFILTER_HTTP=0.0.0.0:9464 \
    SFILTER_STORE=sqlite:////data/sessions.db
USER 10001:10001
# A start on the same kind of processor reuses these kernels; any other compiles its own.
RUN python -c "from sfilter.estimator import warm_up; warm_up()"
VOLUME /data
EXPOSE 50051 9464
ENTRYPOINT ["sfilter"]
CMD ["serve"]

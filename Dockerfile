ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY edge edge
RUN python -m venv /opt/flag-edge
RUN /opt/flag-edge/bin/pip install --no-cache-dir --constraint constraints.txt ".[redis]"
RUN /opt/flag-edge/bin/pip uninstall --yes pip setuptools

FROM ${PYTHON_IMAGE}
COPY --from=build /opt/flag-edge /opt/flag-edge
# The one place that is ever written, and only if it is named as the backup folder.
RUN install -d -o 65532 -g 65532 /var/lib/flag-edge
ENV PATH=/opt/flag-edge/bin:$PATH PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1
USER 65532:65532
EXPOSE 3063
HEALTHCHECK --interval=15s --timeout=6s --start-period=10s CMD ["flag-edge", "health"]
ENTRYPOINT ["flag-edge"]
CMD ["serve", "--config", "/etc/flag-edge/config.toml"]

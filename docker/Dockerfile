# Build from the project's root: docker build -f docker/Dockerfile .
FROM python:3.11-slim

# Ray's head asks no cloud metadata address once it finds ray_bootstrap_config.yaml in HOME.
RUN useradd --create-home --uid 1000 cfisac \
    && echo '{}' > /home/cfisac/ray_bootstrap_config.yaml \
    && install -d -o cfisac -g cfisac /results

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY cfisac_ray /src/cfisac_ray
COPY examples /src/examples
COPY scenarios /src/scenarios
RUN pip install --no-cache-dir -c /src/constraints.txt /src

ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=""
USER cfisac
WORKDIR /home/cfisac
CMD ["cfisac", "--help"]

# Written by `asyncfl deploy`.
FROM python:3.11-slim AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python -m venv /opt/venv
WORKDIR /build
# First the dependencies, around an empty package, so that an edit of the source keeps them cached.
COPY pyproject.toml ./
RUN mkdir src transports && touch README.md && /opt/venv/bin/pip install ".[apps,certs,numpy]"
COPY src src
COPY transports transports
RUN /opt/venv/bin/pip install --no-deps --force-reinstall .

FROM python:3.11-slim
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1
ARG USER_ID=10001
ARG NODES=0
# A new volume takes the owner and mode of the folder that it first covers, so no container needs root.
RUN useradd --no-log-init --non-unique --uid $USER_ID --create-home asyncfl \
 && install -d -o asyncfl -g asyncfl /app \
 && install -d -o asyncfl -g asyncfl -m 700 /state /credentials /authority \
    $(seq -f /authority/node-%g 0 $((NODES - 1)))
WORKDIR /app
COPY --chown=asyncfl:asyncfl ["apps/digits.py", "digits.py"]
USER $USER_ID
ENTRYPOINT ["asyncfl"]

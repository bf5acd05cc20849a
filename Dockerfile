# Written by `microdispatch deploy`.

# Any image with a shell, and with Python 3.11 or later as `python`.
ARG BASE_IMAGE=python:3.11-slim

# A stage of its own, so that the dependencies are installed again only when their list changes.
FROM ${BASE_IMAGE} AS requirements
COPY ./pyproject.toml /
RUN python -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['project']['dependencies'], sep='\n')" \
    < /pyproject.toml > /requirements.txt

FROM ${BASE_IMAGE} AS dependencies
# A folder of wheels in the build context. With one, the build uses no network.
ARG WHEELS
ENV PATH=/opt/microdispatch/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 \
    PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_FIND_LINKS=/wheels PIP_NO_INDEX=${WHEELS:+1}
ENTRYPOINT ["microdispatch"]
# COPY has no optional source, so without wheels it takes a file that pip ignores.
COPY ${WHEELS:-Dockerfile} /wheels/
COPY --from=requirements /requirements.txt /
# The imports make bytecode for just the modules that a run loads, which is far quicker than for all.
RUN python -m venv /opt/microdispatch \
    && pip install --no-compile --only-binary :all: -r /requirements.txt \
    && python -c "import click, cvxpy, msgspec, numpy.random, tomli_w, zmq"

# Only the installed package leaves this stage, so no other file of the context reaches the image.
FROM dependencies AS package
COPY . /source
RUN pip install --no-deps --prefix /package /source

FROM dependencies
COPY --from=package /package /opt/microdispatch
USER 10001:10001

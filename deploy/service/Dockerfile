# The image of the example service. Build it from the root of the repository.
ARG PYTHON_IMAGE=python:3-slim
FROM ${PYTHON_IMAGE}
COPY sdk/python /sdk
RUN python3 -m pip install --no-cache-dir /sdk 'psycopg[binary]'
COPY deploy/service/transfer.py /transfer.py
USER 65532:65532
CMD ["python3", "/transfer.py"]

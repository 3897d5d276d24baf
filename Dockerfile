FROM python:3.11-slim

ENV NUMBA_CACHE_DIR=/var/cache/sparsestream PYTHONUNBUFFERED=1

WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY service service
COPY clients clients
COPY cli cli
RUN pip install --no-cache-dir --constraint constraints.txt ".[all]"

RUN useradd --create-home sparsestream && install -d -o sparsestream "$NUMBA_CACHE_DIR" /data
USER sparsestream
WORKDIR /data
# Compiles the filters into the image, so that a container starts in seconds on a like processor.
RUN python -c "from sparsestream._server.sessions.warm_up import compile_all; compile_all()"

EXPOSE 8000
# http.client, as urllib would send even this through a proxy. The certificate is not for 127.0.0.1.
HEALTHCHECK --interval=5s --start-period=180s CMD ["python", "-c", "import http.client as web, os, ssl; \
    to = '127.0.0.1', os.getenv('SPARSESTREAM_PORT') or 8000; \
    link = web.HTTPSConnection(*to, context=ssl._create_unverified_context()) if os.getenv('SPARSESTREAM_TLS_CERT') \
    else web.HTTPConnection(*to); link.request('GET', '/healthz'); raise SystemExit(link.getresponse().status != 200)"]
ENTRYPOINT ["sparsestream"]
CMD ["serve", "--host", "0.0.0.0", "--data-dir", "/data"]

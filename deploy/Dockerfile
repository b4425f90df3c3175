# From the top of the repository: docker build --file deploy/Dockerfile --tag negawatt .
FROM python:3.13-slim AS build
COPY . /source
RUN python -m venv /opt/negawatt
RUN /opt/negawatt/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[postgres,xmpp,analysis]'

FROM python:3.13-slim
COPY --from=build /opt/negawatt /opt/negawatt
# The compose file may run it as another user, who must be able to enter the working directory.
RUN useradd --uid 1000 --create-home --home-dir /var/lib/negawatt negawatt && chmod 755 /var/lib/negawatt
USER negawatt
WORKDIR /var/lib/negawatt
ENV PATH=/opt/negawatt/bin:$PATH
ENV NEGAWATT_HOST=0.0.0.0
ENV NEGAWATT_API_PORT=8081
ENV NEGAWATT_LOG_FORMAT=json
# OpenADR 2.0, OpenADR 3, and the operator API with the console
EXPOSE 8443 8444 8081
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import os, http.client as h; c = h.HTTPConnection('127.0.0.1', int(os.environ['NEGAWATT_API_PORT']), timeout=5); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["negawatt"]
CMD ["vtn", "serve"]

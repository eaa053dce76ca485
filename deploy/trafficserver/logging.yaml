# The log that the filler follows with --access-log /var/log/trafficserver/cacheadvisor.log.
logging:
  formats:
    - name: cacheadvisor
      format: '%<chi> - - [%<cqtn>] "%<cqhm> %<cquup> HTTP/1.1" %<pssc> %<pscl> "%<{Referer}cqh>" "%<{User-Agent}cqh>" "%<{X-Forwarded-For}cqh>" %<crc> "%<{Range}cqh>"'
  logs:
    - filename: cacheadvisor
      format: cacheadvisor
      mode: ascii

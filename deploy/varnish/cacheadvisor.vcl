# A Varnish cache for 'filler warm'. Set the lines marked EDIT, and give
# varnishd more storage (-s) than the appliance's capacity_bytes.
#
# For --access-log, run:
#   varnishncsa -a -w /var/log/varnish/varnishncsa.log \
#     -F '%h %l %u %t "%r" %s %b "%{Referer}i" "%{User-agent}i" "%{X-Forwarded-For}i" %{X-Cache-Status}o "%{Range}i"'
vcl 4.1;

import std;

# Varnish serves hits by itself and sends its misses to the filler, which fetches them
# from the origin unless they are purged. Do not add the origin as a fallback:
# purged files would come back whenever the filler is down.
backend filler {
    .host = "127.0.0.1";  # the filler's --listen
    .port = "8471";
}

acl fillers {
    "127.0.0.1";  # EDIT: the filler's address
    "::1";
}

sub vcl_backend_fetch {
    set bereq.http.X-Cacheadvisor-Origin = "http://127.0.0.1:8000";  # EDIT: the origin's URL
    set bereq.http.X-Cacheadvisor-Namespace = "filler";
    unset bereq.http.X-Cache-Status;
}

# The namespace is part of each key. It hides any copies that Varnish fetched without
# the filler, which a purge might not find. To go on serving those, remove this
# subroutine and the header X-Cacheadvisor-Namespace above.
sub vcl_hash {
    hash_data("filler");
}

sub vcl_recv {
    # There is one copy of a file, whatever the port, the query and the request's
    # headers, so that viewers hit what was warmed. The origin must therefore give
    # everyone the same response, which for CORS means "*".
    if (req.http.Host) {
        set req.http.Host = std.tolower(regsub(req.http.Host, ":[0-9]+$", ""));
    }
    set req.url = regsub(req.url, "\?.*", "");
    unset req.http.Cookie;

    if (req.method == "PURGE") {
        # Varnish adds one forwarded address itself. A request with two is from a viewer,
        # even if its proxy has the filler's address.
        if (client.ip !~ fillers || req.http.X-Forwarded-For ~ ",") {
            return (synth(403));
        }
        # "/folder/*" purges everything below the folder.
        if (req.url ~ "/\*$") {
            if (std.ban("obj.http.X-Key ~ ^\Q" + req.http.Host + regsub(req.url, "\*$", ""))) {
                return (synth(200, "Purged"));
            }
            return (synth(400, std.ban_error()));
        }
        return (purge);
    }
}

sub vcl_hit {
    set req.http.X-Cache-Status = "HIT";
    if (obj.ttl <= 0s) {
        set req.http.X-Cache-Status = "STALE";
    }
}

sub vcl_miss {
    set req.http.X-Cache-Status = "MISS";
    # This is how the filler asks for an object without causing a fetch.
    if (req.http.Cache-Control ~ "(?i)only-if-cached") {
        return (synth(504));
    }
}

sub vcl_pass {
    set req.http.X-Cache-Status = "BYPASS";
}

sub vcl_backend_response {
    set beresp.http.X-Key = bereq.http.Host + bereq.url;
    if (!beresp.http.Expires && beresp.http.Cache-Control !~ "(?i)max-?age") {
        # The default of two minutes would undo a night's warming by morning, and
        # would hide a live segment that was asked for a moment too early.
        if (beresp.status == 200) {
            set beresp.ttl = 30d;
        } else if (beresp.ttl > 1s) {
            set beresp.ttl = 1s;
        }
    }
    # The filler gives live playlists a lifetime of one second. The default grace would
    # let Varnish serve them for ten seconds more.
    if (beresp.ttl < beresp.grace) {
        set beresp.grace = 0s;
    }
}

sub vcl_deliver {
    unset resp.http.X-Key;
    set resp.http.X-Cache-Status = req.http.X-Cache-Status;
}

sub vcl_synth {
    if (resp.status == 504) {
        set resp.http.X-Cache-Status = req.http.X-Cache-Status;
    }
}

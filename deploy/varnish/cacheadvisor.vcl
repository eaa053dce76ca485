# A Varnish cache for 'filler warm'. Set the lines marked EDIT, and give
# varnishd more storage (-s) than the appliance's capacity_bytes.
vcl 4.1;

import std;

backend origin {
    .host = "127.0.0.1";  # EDIT: the origin
    .port = "8000";
}

acl fillers {
    "127.0.0.1";  # EDIT: the filler's address
    "::1";
}

sub vcl_recv {
    # One copy of a file, whatever the port and the query, so that viewers hit
    # what was warmed and one purge removes it.
    if (req.http.Host) {
        set req.http.Host = std.tolower(regsub(req.http.Host, ":[0-9]+$", ""));
    }
    set req.url = regsub(req.url, "\?.*", "");
    unset req.http.Cookie;

    if (req.method == "PURGE") {
        # A second forwarded address is a viewer behind a proxy on this machine.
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

sub vcl_backend_fetch {
    unset bereq.http.Accept-Encoding;
    unset bereq.http.X-Cache-Status;
}

sub vcl_backend_response {
    set beresp.http.X-Key = bereq.http.Host + bereq.url;
    # The origin must give everyone the same answer: for CORS, "*".
    unset beresp.http.Vary;
    # The default of two minutes would undo a night's warming by morning.
    if (beresp.status == 200 && !beresp.http.Expires && beresp.http.Cache-Control !~ "(?i)max-?age") {
        set beresp.ttl = 30d;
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


vcl 4.1;

import std;

backend origin {
    .host = "127.0.0.1";
    .port = "8000";
}

acl fillers {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {

    if (req.http.Host) {
        set req.http.Host = std.tolower(regsub(req.http.Host, ":[0-9]+$", ""));
    }
    set req.url = regsub(req.url, "\?.*", "");
    unset req.http.Cookie;

    if (req.method == "PURGE") {

        if (client.ip !~ fillers || req.http.X-Forwarded-For ~ ",") {
            return (synth(403));
        }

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

    unset beresp.http.Vary;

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

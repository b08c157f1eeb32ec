package testserver

import (
	"fmt"
	"testing"
)

const nginxConfig = `
daemon off;
master_process off;
pid $DIR/pid;
error_log stderr notice;
events {}
http {
	access_log off;
	client_body_temp_path $DIR/body;
	proxy_temp_path $DIR/proxy;
	fastcgi_temp_path $DIR/fastcgi;
	uwsgi_temp_path $DIR/uwsgi;
	scgi_temp_path $DIR/scgi;
	%s
}
`

const cachingServer = `
	proxy_cache_path $DIR/cache keys_zone=responses:1m;
	server {
		listen $ADDR;
		location / {
			proxy_pass %s;
			proxy_cache responses;
		}
	}
`

// NewNginx starts nginx for one test, in front of the server at a URL. It caches
// whatever the responses allow it to.
func NewNginx(tb testing.TB, upstream string) *Process {
	tb.Helper()
	return NewNginxWith(tb, fmt.Sprintf(cachingServer, upstream))
}

// NewNginxWith starts nginx with this in its http block, filled in as a [Program]'s files are.
func NewNginxWith(tb testing.TB, block string) *Process {
	tb.Helper()
	return NewProgram(tb, Program{
		Name:         "nginx",
		Args:         []string{"-p", "$DIR", "-e", "stderr", "-c", "$DIR/nginx.conf"},
		Files:        map[string]string{"nginx.conf": fmt.Sprintf(nginxConfig, block)},
		Ready:        "getrlimit", // which it logs once its port is open
		Unprivileged: true,
	})
}

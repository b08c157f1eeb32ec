package testserver

import (
	"fmt"
	"testing"
)

// Nginx is nginx as a caching reverse proxy.
type Nginx struct{ *Process }

const nginxConfig = `
daemon off;
master_process off;
pid %[1]s/pid;
error_log stderr notice;
events {}
http {
	access_log off;
	client_body_temp_path %[1]s/body;
	proxy_temp_path %[1]s/proxy;
	fastcgi_temp_path %[1]s/fastcgi;
	uwsgi_temp_path %[1]s/uwsgi;
	scgi_temp_path %[1]s/scgi;
	proxy_cache_path %[1]s/cache keys_zone=responses:1m;
	server {
		listen %[2]s;
		location / {
			proxy_pass %[3]s;
			proxy_cache responses;
		}
	}
}
`

// NewNginx starts nginx for one test, in front of the server at a URL. It caches
// whatever the responses allow it to.
func NewNginx(tb testing.TB, upstream string) *Nginx {
	tb.Helper()
	return during(tb, func() (*Nginx, error) {
		p, err := newProcess("nginx", true, "/usr/sbin")
		if err != nil {
			return nil, err
		}
		p.ready = "getrlimit" // which it logs once its port is open
		p.args = func() ([]string, error) {
			args := []string{"-p", p.dir, "-e", "stderr", "-c", p.path("nginx.conf")}
			return args, p.writeFile("nginx.conf", fmt.Sprintf(nginxConfig, p.dir, p.Addr(), upstream))
		}
		if err := p.start(); err != nil {
			return nil, err
		}
		return &Nginx{p}, nil
	})
}

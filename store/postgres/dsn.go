package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"
)

const defaultConnectTimeout = 10 * time.Second

// The driver's own account of a bad DSN quotes it, password and all.
var errBadDSN = errors.New(`postgres: the DSN, or a PG* environment variable, is not valid: ` +
	`want "postgres://user:password@host:5432/name?sslmode=verify-full" with special characters percent-encoded, ` +
	`or "host=… user=… password='…' dbname=…"`)

// address is a DSN, read.
type address struct {
	driver pq.Config
	dialer net.Dialer
}

// parseDSN reads a connection string as hosted services write them, which is
// for libpq. lib/pq knows fewer parameters, and sends the rest to the server as
// settings.
func parseDSN(dsn string) (*address, error) {
	if dsn == "" {
		return nil, errors.New(`postgres: the DSN is empty: give one such as "postgres://user:password@host/name"`)
	}
	cfg, err := pq.NewConfig(hostsAsParameters(dsn))
	if err != nil {
		return nil, explainDSN(err)
	}
	a := &address{driver: cfg}
	for _, name := range slices.Sorted(maps.Keys(cfg.Runtime)) {
		// A mistyped URL passes for the name of a setting, which the server would quote.
		if strings.ContainsAny(name, ":@/") {
			return nil, errBadDSN
		}
		taken, err := a.take(name, cfg.Runtime[name])
		if err != nil {
			return nil, fmt.Errorf("postgres: the DSN's parameter %s %w", name, err)
		}
		if taken {
			delete(a.driver.Runtime, name)
		}
	}
	if err := a.takeTLSFloor(); err != nil {
		return nil, err
	}

	a.driver.BinaryParameters = true
	a.driver.ConnectTimeout = cmp.Or(cfg.ConnectTimeout, defaultConnectTimeout)
	a.driver.ApplicationName = cmp.Or(cfg.ApplicationName, "apikey")
	if cfg.TargetSessionAttrs != pq.TargetSessionAttrsReadWrite {
		// Of several hosts this picks the primary, and it checks each connection
		// to a name that stands for several.
		a.driver.TargetSessionAttrs = pq.TargetSessionAttrsPrimary
	}
	return a, nil
}

// severalHosts splits such a URL into what comes before the hosts, the hosts, the path
// and the query. A later @ may end a password, which must not be taken for a host.
var severalHosts = regexp.MustCompile(`^(postgres(?:ql)?://(?:[^/?]*@)?)([^/?@]*,[^/?@]*)([^?@]*)\??([^@]*)$`)

// hostsAsParameters rewrites a URL such as postgres://one:5432,two:5433/name, whose list
// lib/pq would take for one host. It returns any other DSN as it is.
func hostsAsParameters(dsn string) string {
	match := severalHosts.FindStringSubmatch(dsn)
	if match == nil {
		return dsn
	}
	var hosts, ports []string
	for listed := range strings.SplitSeq(match[2], ",") {
		one := url.URL{Host: listed}
		hosts = append(hosts, one.Hostname())
		ports = append(ports, cmp.Or(one.Port(), os.Getenv("PGPORT"), "5432"))
	}
	lists := url.Values{"host": {strings.Join(hosts, ",")}, "port": {strings.Join(ports, ",")}}
	return match[1] + match[3] + "?" + match[4] + "&" + lists.Encode()
}

// securityParameters are those that lib/pq cannot honour, with the values that
// demand nothing. To drop any other value would weaken the connection.
var securityParameters = map[string][]string{
	"channel_binding": {"disable", "prefer"},
	"gssencmode":      {"disable", "prefer"},
	"sslcertmode":     {"allow"},
	"require_auth":    nil,
	"requirepeer":     nil,
	"sslcrl":          nil,
	"sslcrldir":       nil,
	"sslpassword":     nil,
}

// ignoredParameters tune another client, and mean nothing to this one.
var ignoredParameters = []string{
	"tcp_user_timeout", "sslcompression", "gsslib", "gssdelegation", // libpq
	"pgbouncer", "connection_limit", "pool_timeout", // Prisma
	"supa", // Supabase
}

// take acts on a parameter that lib/pq does not know. It reports false for one
// that is left for the server. The error follows the parameter's name.
func (a *address) take(name, value string) (bool, error) {
	if harmless, ok := securityParameters[name]; ok {
		if value == "" || slices.Contains(harmless, value) {
			return true, nil
		}
		return false, errors.New("asks for security that lib/pq cannot give: " + wayRound)
	}
	switch name {
	case "keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count":
		return true, a.takeKeepAlive(name, value)
	case "ssl", "requiressl":
		return false, errors.New("is not supported: write sslmode=verify-full, or another sslmode, in its place")
	case "schema", "currentSchema":
		return false, errors.New("is not supported: write search_path in its place")
	}
	return slices.Contains(ignoredParameters, name), nil
}

const wayRound = "remove it and rely on sslmode=verify-full, which proves the server's identity, " +
	"or give postgres.New a *sql.DB from a driver that supports it"

func (a *address) takeKeepAlive(name, value string) error {
	n, err := strconv.Atoi(value)
	if err != nil || n < 0 {
		return errors.New("must be a whole number, zero or more")
	}
	keepAlive := &a.dialer.KeepAliveConfig
	switch name {
	case "keepalives": // comes first, since the names are sorted
		if n == 0 {
			a.dialer.KeepAlive = -1
		}
	case "keepalives_idle":
		keepAlive.Idle = time.Duration(n) * time.Second
	case "keepalives_interval":
		keepAlive.Interval = time.Duration(n) * time.Second
	case "keepalives_count":
		keepAlive.Count = n
	}
	keepAlive.Enable = a.dialer.KeepAlive >= 0
	return nil
}

// takeTLSFloor reads libpq's variable for the oldest TLS version to accept,
// which lib/pq looks for under a misspelt name.
func (a *address) takeTLSFloor() error {
	const name = "PGSSLMINPROTOCOLVERSION"
	floor := os.Getenv(name)
	if floor == "" || a.driver.SSLMinProtocolVersion != "" {
		return nil
	}
	if !slices.Contains([]string{"TLSv1.0", "TLSv1.1", "TLSv1.2", "TLSv1.3"}, floor) {
		return fmt.Errorf("postgres: %s must be a version such as TLSv1.3", name)
	}
	a.driver.SSLMinProtocolVersion = pq.SSLProtocolVersion(floor)
	return nil
}

// These match the errors of lib/pq that name a parameter of its own. Only that
// name is repeated, never a value.
var (
	unsupportedVariable = regexp.MustCompile(`^pq: environment variable \$(PG[A-Z]+) is not supported`)
	wrongValue          = regexp.MustCompile(`^pq: (?:wrong value for ["$]|unsupported |weak )(\w+)`)
)

func explainDSN(err error) error {
	if match := unsupportedVariable.FindStringSubmatch(err.Error()); match != nil {
		return fmt.Errorf("postgres: lib/pq does not support the environment variable %s: %s", match[1], wayRound)
	}
	if match := wrongValue.FindStringSubmatch(err.Error()); match != nil {
		return fmt.Errorf("%w; check the value of %s", errBadDSN, match[1])
	}
	return errBadDSN
}

// explainRefusal adds the way round to an error from connecting.
func (a *address) explainRefusal(err error) error {
	if strings.Contains(err.Error(), "server is in hot standby mode") { // lib/pq has no value for it
		return fmt.Errorf("%w (%w)", ErrStandby, err)
	}
	switch sqlState(err) {
	case undefinedObject, cannotChangeSetting, protocolViolation:
		for name := range a.driver.Runtime {
			if strings.Contains(err.Error(), name) {
				return fmt.Errorf("the DSN's parameter %s was sent to the server as a setting; "+
					"remove it, or give postgres.New a *sql.DB from the driver that it is meant for: %w", name, err)
			}
		}
	}
	return err
}

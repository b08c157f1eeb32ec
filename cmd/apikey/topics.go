package main

import "github.com/spf13/cobra"

func configTopic() *cobra.Command {
	return &cobra.Command{
		Use:   "config",
		Short: "The configuration file and the environment",
		Long: `The file named by --config or APIKEY_CONFIG repeats the application's
apikey.Config in JSON. Every setting is optional, and an unknown one is an error.

  {
    "database": {"env": "DATABASE_URL"},
    "redis": {"url": {"env": "REDIS_URL"}, "mode": "standalone", "prefix": "apikey"},
    "token": {"file": "secrets/dashboard-token"},

    "prefix": "acme",
    "tokenBytes": 32,
    "hash": "hmac-sha256",
    "peppers": [{"env": "KEY_PEPPER", "encoding": "base64"}],
    "importedPrefixes": ["old_sk_"],
    "maxKeysPerUser": 100,
    "tiers": [
      {
        "name": "team",
        "permissions": ["cards:read", "cards:write"],
        "limits": {"perHour": 5000, "named": {"tokens": {"perMinute": 90000}}},
        "meters": {
          "tokens": {"included": 5000000, "test": 50000},
          "USD": {"included": "5.00", "overage": "unlimited"}
        },
        "rates": {"tokens": {"currency": "USD", "amount": "2.50", "per": 1000000}}
      }
    ],
    "roles": {"editor": ["cards:read", "cards:write"]},
    "keyring": {
      "primary": "k1",
      "keys": {"k1": {"file": "secrets/k1", "encoding": "hex"}}
    },
    "disable": {"rotation": false, "allowLists": false, "maintenance": false}
  }

A tier is the JSON of an apikey.Tier, in whose meters an amount may also be
"unlimited". Write money as a string, such as "2.50". A number counts millionths, and
a file with "proxy" refuses it. redis.mode is standalone, cluster or sentinel. For
the setting "proxy", see "apikey help proxy".

Leave "redis" out if the application uses pgcache. The command finds that out from
the database, and the proxy uses pgcache on any PostgreSQL without Redis.

A secret is {"env": NAME}, {"file": PATH} or {"value": TEXT}; the database, the
Redis URL and the token may also be plain strings. Paths start from the file's
folder. A pepper, a keyring key or one of "tokenKeys", which is a list like
"peppers", also needs an "encoding": base64, hex, text (without surrounding white
space) or raw (byte for byte).

APIKEY_DB, APIKEY_REDIS and APIKEY_TOKEN win over the file, and flags over both.
With _FILE after its name, each of them names a file that holds the value.`,
	}
}

// Package frameworks holds recipes for guarding chi, gin, echo, fiber, gRPC, Connect
// and MCP servers. Each is one file in a package below this one, meant to be copied.
//
// It is a module of its own, so that users of apikey inherit no framework.
package frameworks

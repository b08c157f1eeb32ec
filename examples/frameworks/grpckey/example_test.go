package grpckey_test

import (
	"context"
	"fmt"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/examples/frameworks/grpckey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	guard := grpckey.Guard{Service: svc, Require: map[string][]apikey.Permission{
		healthpb.Health_Check_FullMethodName: {"search:read"},
	}}
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(guard.Unary), grpc.ChainStreamInterceptor(guard.Stream))
	healthpb.RegisterHealthServer(server, health.NewServer())

	client, hangUp := connect(server)
	defer hangUp()
	for _, key := range []string{secret, "guess"} {
		_, err := client.Check(metadata.AppendToOutgoingContext(context.Background(), "x-api-key", key), &healthpb.HealthCheckRequest{})
		fmt.Println(status.Code(err))
	}
	// Output:
	// OK
	// Unauthenticated
}

func connect(server *grpc.Server) (client healthpb.HealthClient, stop func()) {
	conn, stop := dial(server)
	return healthpb.NewHealthClient(conn), stop
}

// dial serves on loopback. Its stop function waits for the handlers.
func dial(server *grpc.Server, options ...grpc.DialOption) (conn *grpc.ClientConn, stop func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	go func() { _ = server.Serve(listener) }()
	options = append(options, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	conn, err = grpc.NewClient("passthrough:///"+listener.Addr().String(), options...)
	if err != nil {
		panic(err)
	}
	return conn, func() {
		_ = conn.Close()
		server.GracefulStop()
	}
}

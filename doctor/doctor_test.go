package doctor_test

import (
	"context"
	"errors"
	"testing"

	"github.com/apikey/apikey/doctor"
)

type server struct {
	findings []doctor.Finding
	err      error
}

func (s server) Examine(context.Context) ([]doctor.Finding, error) { return s.findings, s.err }

func TestOneServersFailureHidesNoFindingOfAnother(t *testing.T) {
	down := errors.New("down")
	findings, err := doctor.Examine(t.Context(), server{err: down}, server{findings: []doctor.Finding{{}, {AtRisk: true}}})
	if !errors.Is(err, down) || len(findings) != 2 {
		t.Fatalf("got %v, %v; want two findings and the error", findings, err)
	}
	if !doctor.AtRisk(findings) || doctor.AtRisk(findings[:1]) {
		t.Error("AtRisk does not tell a risk from advice")
	}
}

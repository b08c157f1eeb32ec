package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"
)

// startStandIn serves chat completions on loopback, in place of a model. It
// repeats what it is told, and counts a token for each word. A real gateway does
// not need this file.
func startStandIn() *httptest.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/chat/completions", complete)
	return httptest.NewServer(mux)
}

type object = map[string]any

type chatRequest struct {
	Model    string `json:"model"`
	Messages []struct {
		Content string `json:"content"`
	} `json:"messages"`
	MaxTokens           int  `json:"max_tokens"`
	MaxCompletionTokens int  `json:"max_completion_tokens"`
	Stream              bool `json:"stream"`
	StreamOptions       struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
}

func complete(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	var req chatRequest
	if err := json.NewDecoder(r.Body).Decode(&req); err != nil || len(req.Messages) == 0 {
		w.WriteHeader(http.StatusBadRequest)
		_ = json.NewEncoder(w).Encode(object{"error": object{
			"message": "The stand-in needs messages whose content is a string.",
			"type":    "invalid_request_error", "param": "messages", "code": nil,
		}})
		return
	}

	var prompt []string
	for _, message := range req.Messages {
		prompt = append(prompt, strings.Fields(message.Content)...)
	}
	words := append([]string{"You", "said:"}, prompt...)
	finish := "stop"
	if limit := cmp.Or(req.MaxCompletionTokens, req.MaxTokens); limit > 0 && limit < len(words) {
		words = words[:limit]
		finish = "length"
	}
	usage := object{"prompt_tokens": len(prompt), "completion_tokens": len(words), "total_tokens": len(prompt) + len(words)}
	answer := object{"id": "chatcmpl-stand-in", "created": time.Now().Unix(), "model": req.Model}

	if !req.Stream {
		message := object{"role": "assistant", "content": strings.Join(words, " ")}
		answer["object"] = "chat.completion"
		answer["choices"] = []object{{"index": 0, "message": message, "finish_reason": finish}}
		answer["usage"] = usage
		_ = json.NewEncoder(w).Encode(answer)
		return
	}

	w.Header().Set("Content-Type", "text/event-stream")
	answer["object"] = "chat.completion.chunk"
	send := func(choices ...object) {
		answer["choices"] = append([]object{}, choices...) // a list, even if empty
		data, _ := json.Marshal(answer)
		_, _ = fmt.Fprintf(w, "data: %s\n\n", data)
		_ = http.NewResponseController(w).Flush()
	}
	send(object{"index": 0, "delta": object{"role": "assistant", "content": words[0]}, "finish_reason": nil})
	for _, word := range words[1:] {
		select {
		case <-r.Context().Done():
			return
		case <-time.After(50 * time.Millisecond): // as a model takes its time
		}
		send(object{"index": 0, "delta": object{"content": " " + word}, "finish_reason": nil})
	}
	send(object{"index": 0, "delta": object{}, "finish_reason": finish})
	if req.StreamOptions.IncludeUsage {
		answer["usage"] = usage
		send()
	}
	_, _ = fmt.Fprint(w, "data: [DONE]\n\n")
}

package openaiproxy

import (
	"net/http"
	"strings"
)

// This file lists all that may go upstream without Config.Allow.

// rule says how a field of a request is read.
type rule uint8

const (
	unknown rule = iota // refused, unless the seller allows it

	setting    // steers the model, and adds nothing to the prompt
	control    // decides the cost, and is decoded by request.setControl
	stored     // would store a response upstream, or use a stored one
	text       // any JSON, all of which the model may read
	items      // text, or objects that have the shape itemShape
	tools      // objects that have the shape toolShape
	batch      // items, each of which is a prompt with an answer of its own
	suffix     // text that is added to each prompt of a batch
	prediction // text that is billed as output if the model does not use it
	attachment // an image, a sound or a file
)

// rules inverts lists of names that are separated by spaces.
func rules(lists ...map[rule]string) map[string]rule {
	byName := map[string]rule{}
	for _, list := range lists {
		for r, names := range list {
			for name := range strings.FieldsSeq(names) {
				byName[name] = r
			}
		}
	}
	return byName
}

// endpoint is a part of the API that reports its usage. All customers share one
// account upstream, so endpoints that keep files or conversations stay closed.
type endpoint struct {
	path   string
	fields map[string]rule

	maximumName  string // the field that limits the answer, or "" if no model writes one
	leastMaximum int64  // the lowest value of that field that upstreams accept
}

var (
	generationFields = map[rule]string{
		control: "model stream stream_options",
		setting: "temperature top_p top_k min_p seed stop user frequency_penalty presence_penalty repetition_penalty logit_bias logprobs",
	}
	conversationFields = map[rule]string{
		setting: "top_logprobs parallel_tool_calls reasoning metadata safety_identifier prompt_cache_key",
		text:    "tool_choice",
		tools:   "tools",
	}

	chat = &endpoint{
		path:         "/chat/completions",
		maximumName:  "max_completion_tokens",
		leastMaximum: 1,
		fields: rules(generationFields, conversationFields, map[rule]string{
			control:    "max_tokens max_completion_tokens n best_of",
			setting:    "reasoning_effort verbosity",
			text:       "functions function_call response_format",
			items:      "messages",
			prediction: "prediction",
		}),
	}
	responses = &endpoint{
		path:         "/responses",
		maximumName:  "max_output_tokens",
		leastMaximum: 16,
		fields: rules(generationFields, conversationFields, map[rule]string{
			control: "max_output_tokens",
			setting: "include truncation max_tool_calls",
			stored:  "store background previous_response_id conversation",
			text:    "instructions text",
			items:   "input",
		}),
	}
	completions = &endpoint{
		path:         "/completions",
		maximumName:  "max_tokens",
		leastMaximum: 1,
		fields: rules(generationFields, map[rule]string{
			control: "max_tokens n best_of",
			setting: "echo",
			batch:   "prompt",
			suffix:  "suffix",
		}),
	}
	embeddings = &endpoint{
		path: "/embeddings",
		fields: rules(map[rule]string{
			control: "model",
			setting: "dimensions encoding_format user",
			items:   "input",
		}),
	}
)

// endpointOf returns nil if the proxy does not forward such a request.
func endpointOf(r *http.Request) *endpoint {
	for _, e := range []*endpoint{chat, responses, completions, embeddings} {
		if r.Method == http.MethodPost && strings.HasSuffix(r.URL.Path, e.path) {
			return e
		}
	}
	return nil
}

// harmlessValues are the values, without spaces, with which an unknown field asks
// for nothing extra. Many clients send them with every request.
var harmlessValues = map[string][]string{
	"store":        {`false`},
	"service_tier": {`"auto"`, `"default"`},
	"modalities":   {`["text"]`},
}

// shape describes the objects inside a field.
type shape struct {
	members map[string]rule
	types   map[string]rule // for the values of the member "type": text or attachment
}

// itemShape covers messages, their parts and the items of the Responses API.
var itemShape = &shape{
	members: rules(map[rule]string{
		items: "content output summary",
		text: `role name id status phase text refusal annotations logprobs parsed detail filename document_name
			tool_calls tool_call_id function_call call_id namespace arguments parsed_arguments input
			reasoning reasoning_content reasoning_details thinking encrypted_content extra_content`,
		attachment: "image_url video_url audio_url document_url file_url input_audio file file_data",
	}),
	types: rules(map[rule]string{
		text: `message text input_text output_text refusal reasoning reasoning_text summary_text thinking
			function_call function_call_output custom_tool_call custom_tool_call_output`,
		attachment: "image_url video_url audio_url document_url input_audio file input_image input_file",
	}),
}

// toolShape has the tools that the client runs. Those that the upstream runs have
// fees of their own, or search the seller's files.
var toolShape = &shape{
	members: rules(map[rule]string{
		text:  "function custom name description parameters output_schema strict format",
		tools: "tools",
	}),
	types: rules(map[rule]string{text: "function custom namespace"}),
}

// attachmentMembers are those of an attachment that is given as an object.
var attachmentMembers = rules(map[rule]string{
	attachment: "url data file_data",
	text:       "detail format filename",
})

package console

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"hopcache/internal/browser"
	"hopcache/internal/edition"
	"hopcache/internal/fleet"
	"hopcache/internal/publish"
)

func (c *console) publishRoutes() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /api/publish":              func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, c.Publish.Overview()) },
		"POST /api/publish":             starting(func(req publish.Request) (publish.Job, error) { return c.Publish.Start(req) }),
		"POST /api/import":              starting(func(req publish.ImportRequest) (publish.Job, error) { return c.Publish.Import(req) }),
		"GET /api/publish/{id}":         c.servePublishJob,
		"DELETE /api/publish/{id}":      c.cancelPublishJob,
		"PUT /api/publish/{id}/files":   c.takeUpload,
		"PUT /api/publish/{id}/request": c.relayBrowser,
		"POST /api/publish/{id}/answer": c.takeAnswer,
		"GET /api/export":               c.serveShipment,
		"GET /api/export/{object}":      c.serveObject,
	}
}

// isUpload reports whether a request brings a guide's files, whose size the job
// limits. No other site's form can send a PUT.
func isUpload(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.HasPrefix(r.URL.Path, "/api/publish/") && strings.HasSuffix(r.URL.Path, "/files")
}

func starting[T any](start func(T) (publish.Job, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var req T
		if !decode(w, r, &req) {
			return
		}
		job, err := start(req)
		if err != nil {
			refusePublishing(w, err)
			return
		}
		reply(w, http.StatusAccepted, job)
	}
}

func refusePublishing(w http.ResponseWriter, err error) {
	status := http.StatusBadRequest
	switch {
	case errors.Is(err, publish.ErrNoJob):
		status = http.StatusNotFound
	case errors.Is(err, publish.ErrBusy), errors.Is(err, fleet.ErrNoFleet), errors.Is(err, fleet.ErrNotAdmin):
		status = http.StatusConflict
	}
	fail(w, status, err.Error())
}

func (c *console) servePublishJob(w http.ResponseWriter, r *http.Request) {
	job, ok := c.Publish.Job(r.PathValue("id"))
	if !ok {
		refusePublishing(w, publish.ErrNoJob)
		return
	}
	reply(w, http.StatusOK, job)
}

func (c *console) cancelPublishJob(w http.ResponseWriter, r *http.Request) {
	c.Publish.Cancel(r.PathValue("id"))
	c.servePublishJob(w, r)
}

func (c *console) takeUpload(w http.ResponseWriter, r *http.Request) {
	form, err := r.MultipartReader()
	if err == nil {
		err = c.Publish.Receive(r.PathValue("id"), form, http.NewResponseController(w).SetReadDeadline)
	}
	if err != nil {
		refusePublishing(w, err)
		return
	}
	reply(w, http.StatusOK, struct{}{})
}

func (c *console) takeAnswer(w http.ResponseWriter, r *http.Request) {
	var answer browser.Answer
	if !decode(w, r, &answer) {
		return
	}
	if err := c.Publish.Answer(r.PathValue("id"), answer); err != nil {
		refusePublishing(w, err)
		return
	}
	reply(w, http.StatusOK, struct{}{})
}

// relayBrowser wraps the guide's reply in its own, so that nothing of a guide is
// ever served as the console's.
func (c *console) relayBrowser(w http.ResponseWriter, r *http.Request) {
	resp, err := c.Publish.Relay(r.Context(), r.PathValue("id"), r.Body)
	if err != nil {
		refusePublishing(w, err)
		return
	}
	defer resp.Body.Close()
	w.Header().Set("Content-Type", "message/http")
	resp.ProtoMajor, resp.ProtoMinor = 1, 1
	if resp.Write(w) != nil {
		panic(http.ErrAbortHandler)
	}
}

func (c *console) serveShipment(w http.ResponseWriter, r *http.Request) {
	shipment, err := c.Publish.Shipment(r.Context(), r.URL.Query().Get("url"))
	if err != nil {
		refusePublishing(w, err)
		return
	}
	reply(w, http.StatusOK, shipment)
}

func (c *console) serveObject(w http.ResponseWriter, r *http.Request) {
	object, err := edition.ParseRef(r.PathValue("object"))
	if err != nil {
		refusePublishing(w, err)
		return
	}
	body, err := c.Publish.Object(r.Context(), object)
	if err != nil {
		fail(w, http.StatusGatewayTimeout, err.Error())
		return
	}
	defer body.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.FormatInt(object.Size, 10))
	_, _ = io.Copy(w, body) // A failure leaves the reply short of its length.
}

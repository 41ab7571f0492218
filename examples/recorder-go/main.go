// Keeps a recorder Pod for each Ready source. Usage: recorder-go NAMESPACE IMAGE
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics/server"

	lanyard "lanyard.dev/api/v1alpha1"
)

const sourceAnnotation = "recorder.example.com/source"

type recorders struct {
	client.Client
	namespace, image string
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: recorder-go NAMESPACE IMAGE")
	}
	ctrl.SetLogger(logr.FromSlogHandler(slog.Default().Handler()))
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(namespace, image string) error {
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), lanyard.AddToScheme(scheme)); err != nil {
		return err
	}
	manager, err := ctrl.NewManager(ctrl.GetConfigOrDie(), ctrl.Options{
		Scheme:  scheme,
		Cache:   cache.Options{DefaultNamespaces: map[string]cache.Config{namespace: {}}},
		Metrics: server.Options{BindAddress: "0"},
	})
	if err != nil {
		return err
	}
	reconciler := &recorders{manager.GetClient(), namespace, image}
	if err := ctrl.NewControllerManagedBy(manager).For(&lanyard.PeerNode{}).Owns(&corev1.Pod{}).Complete(reconciler); err != nil {
		return err
	}
	return manager.Start(ctrl.SetupSignalHandler())
}

// Reconcile has no work for a deleted PeerNode: it owns its Pod, so Kubernetes removes that.
func (r *recorders) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	var peer lanyard.PeerNode
	if err := r.Get(ctx, request.NamespacedName, &peer); err != nil {
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	var pod corev1.Pod
	key, source := client.ObjectKey{Namespace: r.namespace, Name: "record-" + peer.Name}, sourceOf(&peer)
	err := r.Get(ctx, key, &pod)
	switch {
	case err == nil && pod.Annotations[sourceAnnotation] != source:
		// The source has gone, or has moved. The deletion brings another turn.
		err = r.Delete(ctx, &pod)
	case apierrors.IsNotFound(err) && source != "":
		pod.Namespace, pod.Name, pod.Annotations = key.Namespace, key.Name, map[string]string{sourceAnnotation: source}
		pod.Spec.Containers = []corev1.Container{
			{Name: "recorder", Image: r.image, Env: []corev1.EnvVar{{Name: "SOURCE", Value: source}}},
		}
		if err = ctrl.SetControllerReference(&peer, &pod, r.Scheme()); err == nil {
			err = client.IgnoreAlreadyExists(r.Create(ctx, &pod))
		}
	}
	return ctrl.Result{}, client.IgnoreNotFound(err)
}

// sourceOf gives "host:port" while the peer should be recorded, and otherwise nothing.
func sourceOf(peer *lanyard.PeerNode) string {
	for _, service := range peer.Spec.Services {
		if service.Port != 0 && peer.IsReady() && peer.HasRole(lanyard.RoleSource) {
			return fmt.Sprintf("%s:%d", peer.Status.DNSName, service.Port)
		}
	}
	return ""
}

# Runs the nightly batch at 02:30 in one pod. Set the image (any with dsubmod installed) and the
# volume claim, which holds nightly.toml, the shards and the run folder.
# Tested: the file parses, and its command runs outside a container. Not tested: Kubernetes itself.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dsubmod-nightly
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid  # the only guard if the run folder is on S3, which has no lock
  jobTemplate:
    spec:
      backoffLimit: 3  # each retry resumes from the run folder
      activeDeadlineSeconds: 14400
      podFailurePolicy:
        rules:
          - action: FailJob  # bad input: a retry would not help
            onExitCodes:
              operator: In
              values: [2]
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 60
          containers:
            - name: dsubmod
              image: YOUR-IMAGE
              command: ["dsubmod", "run", "nightly.toml"]
              workingDir: /data
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - name: data
                  mountPath: /data
          volumes:
            - name: data
              persistentVolumeClaim:
                claimName: YOUR-CLAIM

# A login for ONVIF cameras. It is sent only to the addresses in cidrs, and never in clear text.
username: admin
password: "change me"
cidrs: [192.168.1.0/24]

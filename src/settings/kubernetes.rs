//! Tells the variables that Kubernetes sets for a Service from settings. Both start with `TICKLANE_` if the Service's name does.

/// Removes `NAME_SERVICE_HOST`, and for each such name the variables about its ports.
pub(super) fn remove_service_variables(variables: &mut Vec<(String, String)>) {
    let services: Vec<_> =
        variables.iter().filter_map(|(name, _)| Some(name.strip_suffix("_SERVICE_HOST")?.to_owned())).collect();
    let is_about_port = |rest: &str| rest == "_PORT" || rest.starts_with("_PORT_") || rest.starts_with("_SERVICE_");
    variables.retain(|(name, _)| !services.iter().any(|service| name.strip_prefix(service).is_some_and(is_about_port)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_variables_of_a_service_are_removed() {
        let of_services =
            ["SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT", "PORT_80_TCP_ADDR", "ETCD_SERVICE_HOST", "ETCD_PORT"];
        let others = ["ETCD_ENDPOINTS", "KAFKA_PORT"];
        let variables = |names: &[&str]| names.iter().map(|name| (format!("TICKLANE_{name}"), String::new())).collect();
        let mut all: Vec<_> = variables(&[&of_services[..], &others].concat());
        remove_service_variables(&mut all);
        assert_eq!(all, variables(&others));
    }
}

// The replies of the NATS Service API, with the field names that it prescribes.

export interface ServiceIdentity {
  readonly type: string;
  readonly name: string;
  readonly id: string;
  readonly version: string;
  readonly metadata: Readonly<Record<string, string>>;
}

/** An endpoint as `$SRV.INFO` lists it. */
export interface EndpointInfo {
  readonly name: string;
  readonly subject: string;
  /** `''` if there is none. */
  readonly queue_group: string;
  readonly metadata: Readonly<Record<string, string>>;
}

/** The reply to `$SRV.INFO`. */
export interface ServiceInfo extends ServiceIdentity {
  readonly description: string;
  readonly endpoints: EndpointInfo[];
}

/** An endpoint as `$SRV.STATS` lists it. Requests count once they have ended; times are in nanoseconds. */
export interface EndpointStats extends Omit<EndpointInfo, 'metadata'> {
  readonly num_requests: number;
  readonly num_errors: number;
  /** What the last failed caller was told, or `''`. */
  readonly last_error: string;
  readonly processing_time: number;
  readonly average_processing_time: number;
  readonly data?: unknown;
}

/** The reply to `$SRV.STATS`. */
export interface ServiceStats extends ServiceIdentity {
  /** An ISO date in UTC. */
  readonly started: string;
  readonly endpoints: EndpointStats[];
}

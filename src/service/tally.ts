import type { EndpointInfo, EndpointStats } from './reports.js';

const MAX_ERROR_LENGTH = 256;

/** The running statistics of one endpoint. */
export class Tally {
  readonly info: EndpointInfo;
  #requests = 0;
  #errors = 0;
  #lastError = '';
  #milliseconds = 0;

  constructor(info: EndpointInfo) {
    this.info = Object.freeze(info);
  }

  count(milliseconds: number): void {
    this.#requests++;
    this.#milliseconds += milliseconds;
  }

  countError(description: string): void {
    this.#errors++;
    this.#lastError = description.slice(0, MAX_ERROR_LENGTH);
  }

  reset(): void {
    this.#requests = this.#errors = this.#milliseconds = 0;
    this.#lastError = '';
  }

  stats(): EndpointStats {
    const { name, subject, queue_group } = this.info;
    const nanoseconds = Math.round(this.#milliseconds * 1e6);
    return {
      name,
      subject,
      queue_group,
      num_requests: this.#requests,
      num_errors: this.#errors,
      last_error: this.#lastError,
      processing_time: nanoseconds,
      average_processing_time: this.#requests === 0 ? 0 : Math.round(nanoseconds / this.#requests),
    };
  }
}

export type { Packet, ResponsePacket, SectionKind, SectionPacket, Wire } from './packet.js';
export { decodeRequest } from './request-decoder.js';
export { encodeRequest } from './request-encoder.js';
export type { Method, Request, RequestInput, UploadSource } from './request.js';
export { decodePacket, encodePacket } from './wire.js';

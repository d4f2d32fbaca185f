import { z } from 'zod';
import { guidSchema, textSchema, uuidSchema } from './common.js';

const sightingSchema = z.object({
  guid: guidSchema,
  cn_uuid: uuidSchema.describe('The node that the operator saw the card in.'),
  fingerprint: z
    .string()
    .regex(/^SHA256:[A-Za-z0-9+/]{43}$/, 'must be a fingerprint that begins with SHA256:')
    .describe('Of the 9e key that the operator saw.'),
});
export type Sighting = z.output<typeof sightingSchema>;

/** Many at once, because a second factor's code is good for one request. */
export const addVouchesSchema = z.object({ cards: z.array(sightingSchema).min(1).max(1000) });

export const vouchSchema = z.object({
  guid: z.string(),
  cn_uuid: z.string(),
  fingerprint: z.string(),
  vouched_by: z.string(),
  vouched: z.string(),
  certified_until: z.string().optional().describe('When the last certificate under this vouch expires.'),
});
export type Vouch = z.output<typeof vouchSchema>;

export const certificateRequestSchema = z.object({
  csr: textSchema(16_384).describe('PKCS#10 in PEM. Only its key is used.'),
  cn_uuid: uuidSchema.optional().describe("The node that is asking. It must be the card's."),
  renews: z
    .object({
      serial: z
        .string()
        .regex(/^[0-9a-f]{1,40}$/i, 'must be hex')
        .toUpperCase(),
      signature: z.base64().max(2048),
    })
    .optional()
    .describe('A current certificate, whose key signs "kbm node certificate renewal 1\\n" and csr.'),
});
export type CertificateRequest = z.output<typeof certificateRequestSchema>;

export const nodeCertificateSchema = z.object({
  cn_uuid: z.string(),
  name: z.string().describe('The DNS name in the certificate.'),
  serial: z.string(),
  expires: z.string(),
  certificate: z.string().describe('PEM.'),
  chain: z.array(z.string()).describe('PEM, from its issuer to the root.'),
});
export type NodeCertificate = z.output<typeof nodeCertificateSchema>;
